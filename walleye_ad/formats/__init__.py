"""Other programs' files: those of ADMB, ASAP3, the ICES Lowestoft suite and MARK."""
