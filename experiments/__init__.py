"""The papers' tables and figures, and longer studies, written with public names only."""
