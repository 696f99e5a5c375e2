"""Each layout of a cohort as one long table: a row per visit, with the outcome repeated."""
