"""Error rates, measured along the path that decisions take."""
