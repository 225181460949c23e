"""`python -m authcore`."""

from authcore.cli import main

main()
