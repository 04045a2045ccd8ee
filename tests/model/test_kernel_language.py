"""The kernel language: what it compiles means what the same Python means, and its verifier refuses nonsense."""

import math
from dataclasses import dataclass

import numpy as np
import pytest

from hhstream.backends.cpu.native import host_call
from hhstream.ir.language import integer
from hhstream.ir.records import Array, Record
from hhstream.ir.tracing import kernel


@dataclass
class Divisors(Record):
    pairs: Array
    out: Array

    @kernel
    def run(self, count, unused):
        for row in range(count):
            a, b = self.pairs[2 * row], self.pairs[2 * row + 1]
            while b != 0:
                a, b = b, a % b
            self.out[row] = a


@dataclass
class KeepPositive(Record):
    values: Array
    order: Array
    out: Array
    kept: Array

    @kernel
    def run(self, count, unused):
        kept = 0
        for place in range(count):
            value = self.values[integer(self.order[place])]
            if value <= 0:
                continue
            if value > 10:
                break
            self.out[kept] = value
            kept += 1
        self.kept[0] = kept


@dataclass
class MixesPrecisions(Record):
    single: Array
    double: Array

    @kernel
    def run(self, first, second):
        self.double[0] = self.single[0] + self.double[0]


def test_loops_carry_their_variables():
    pairs = np.random.default_rng(0).integers(1, 1000, (50, 2))
    record = Divisors(pairs.ravel(), np.zeros(50, np.int64))
    host_call(record).run(50)
    assert record.out.tolist() == [math.gcd(a, b) for a, b in pairs]


def test_gathers_conditions_and_appends():
    values, order = np.array([3.0, -1, 2, 11, 5]), np.array([2, 1, 0, 3, 4], np.int32)
    record = KeepPositive(values, order, np.zeros(5), np.zeros(1, np.int64))
    host_call(record).run(5)
    assert record.out[: record.kept[0]].tolist() == [2, 3]


def test_float32_and_float64_do_not_mix_in_silence():
    with pytest.raises(TypeError):
        host_call(MixesPrecisions(np.zeros(1, np.float32), np.zeros(1)))
