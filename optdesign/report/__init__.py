"""Views of a result. All but the plots read only the plain records of `facts`."""
