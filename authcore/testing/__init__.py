"""The conformance kit, for a plugin's own tests. It needs no test framework.

def test_it_conforms():
    authcore.testing.assert_conforms(MyFilter(), "preprocessor")
"""

from authcore.testing.conformance import assert_conforms
from authcore.testing.examples import example_signal

__all__ = ["assert_conforms", "example_signal"]
