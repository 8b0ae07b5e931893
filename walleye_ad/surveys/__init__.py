"""Survey standardisation (Berger 2011, chapter 3), built on mixed models."""
