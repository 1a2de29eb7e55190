"""Summary tables, balance tables, plots and the CONSORT diagram."""
