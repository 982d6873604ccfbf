"""The one exchange of runs, which serves every layout and every rule."""
