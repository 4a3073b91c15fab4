"""The lanes, compiled for AVX-512."""

include "lanes.pxi"
