"""Run the package's one function."""

from prognosis import survival_by_age

print(f"Mean five-year survival: {survival_by_age(5).mean():.2f}")
