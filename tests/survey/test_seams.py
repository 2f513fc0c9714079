import numpy as np

from astropeaks.survey.seams import Reported, join_seams


def reported(x, depth):
    peaks = np.array([(one, -1) for one in x], [("x", "f8"), ("part", "i4")])
    return Reported(peaks, np.c_[x, np.zeros(len(x))], np.array(depth))


def test_a_source_on_a_seam_comes_from_the_part_that_holds_it():
    left, right = reported([5.0, 9.4, 9.6], [5, 0.6, 0.4]), reported([9.7, 15.0], [-0.3, 5])
    peaks = join_seams([left, right], 1.0)
    assert peaks.tolist() == [(5.0, 0), (9.4, 0), (9.6, 0), (15.0, 1)]
