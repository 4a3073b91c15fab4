"""The lanes, compiled for AVX2."""

include "lanes.pxi"
