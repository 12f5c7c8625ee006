"""A program as sums of terms over tables of data, with second derivatives and with tangents of chosen slope."""
