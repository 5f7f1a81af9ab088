"""Coverage-guided fuzzing of streamcit's own parsers. It needs atheris, and is not part of CI."""
