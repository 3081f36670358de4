"""Bilevel problems in files: the MPS + AUX format of MibS, read and written."""
