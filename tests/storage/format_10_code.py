"""The user's code that the kept file of format 10 was fitted with."""

import pytensor.tensor as pt

import ltrc_pp as lp


class Scan(lp.Factor):
    time = "entry"
    reads = {"level": "value(y)"}  # noqa: RUF012

    def log_density(self, scan, level, sigma):
        return -(((scan - level) / sigma) ** 2) / 2 - pt.log(sigma)


def bands(age, level=(0, 0)):
    return level[0] * (age > 65) + level[1] * (age > 75)


CODE = {"factors": [Scan()], "curves": {"bands": bands}}
