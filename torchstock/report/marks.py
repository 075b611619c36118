"""How a folder of results is told from one of inputs. It imports nothing, since the server must not load torch."""

MARKS_OF_RESULTS = ("members.csv", "study.json", "report.html")
"""A fit, a study and a report each leave one of these in their folder."""
