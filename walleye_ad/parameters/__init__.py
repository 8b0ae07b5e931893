"""From rules about labelled cells to one vector of parameters, and back."""
