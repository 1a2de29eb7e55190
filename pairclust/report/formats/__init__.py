"""Tables and documents as plain text, HTML, LaTeX and Word."""
