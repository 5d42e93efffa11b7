"""Formulas: patsy parses, names and codes them; the blocks are encoded here."""
