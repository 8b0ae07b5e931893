"""The models, each made of the shared parts."""
