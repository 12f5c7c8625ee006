"""Small models whose truth is planted or enumerated, and so is no solver's word, and the grading of answers to them."""

from support.planted.cases import Case, planted
from support.planted.grading import Grade, grade, solve_and_grade

__all__ = ["Case", "Grade", "grade", "planted", "solve_and_grade"]
