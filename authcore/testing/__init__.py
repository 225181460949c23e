"""The conformance kit, for a plugin's own tests. It needs no test framework.

def test_it_conforms():
    authcore.testing.assert_conforms(MyFilter(), "preprocessor")
"""

from authcore.testing.examples import example_signal
from authcore.testing.report import assert_conforms

__all__ = ["assert_conforms", "example_signal"]
