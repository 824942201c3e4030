"""A simulated clock: a sine with a known time error, as a converter would read it."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fmafm.models.vocabulary.loops import TURN

Floats = NDArray[np.float64]
_BLOCK = 1 << 16


@dataclass(frozen=True)
class Clock:
    """amplitude·sin(2π·carrier·(t + x(t)) + phase) + noise, rounded to `bits`.

    The time error x is Gaussian with an rms of `jitter`, white up to `band` hertz (by default a
    fifth of the carrier), plus `tones`: sines given by frequency, rms and phase.
    """

    carrier: float = 10e6
    rate: float = 25e6
    jitter: float = 0.0
    band: float | None = None
    tones: Sequence[tuple[float, float, float]] = ()
    amplitude: float = 0.9
    phase: float = 0.0
    noise: float = 0.0
    bits: int = 12
    seed: int = 0

    def blocks(self) -> Iterator[Floats]:
        """Fractions of full scale, without end."""
        random, codes = np.random.default_rng(self.seed), 2 ** (self.bits - 1)
        lines = min(round((self.band or self.carrier / 5) / self.rate * _BLOCK), _BLOCK // 2 - 1)
        for start in itertools.count(0, _BLOCK):
            t = np.arange(start, start + _BLOCK) / self.rate
            error = np.zeros(_BLOCK)
            if self.jitter:
                spectrum = np.append(0, random.normal(size=(lines, 2)) @ [1, 1j])
                error += np.fft.irfft(spectrum, _BLOCK) * self.jitter * _BLOCK / 2 / lines**0.5
            for frequency, rms, phase in self.tones:
                error += rms * 2**0.5 * np.sin(TURN * frequency * t + phase)
            turns = (self.carrier * t) % 1 + self.carrier * error
            wave = self.amplitude * np.sin(TURN * turns + self.phase)
            if self.noise:
                wave += random.normal(0, self.noise, _BLOCK)
            yield np.clip(np.rint(wave * codes), -codes, codes - 1) / codes

    def samples(self, duration: float) -> Floats:
        count = round(duration * self.rate)
        return np.concatenate(list(itertools.islice(self.blocks(), -(-count // _BLOCK))))[:count]
