"""Builds the compiled exchange. Where that fails, the install goes on and NumPy does its work."""

import os
import sys

from setuptools import Extension, setup

# Python's own flags may ask for -O2, under which GCC leaves the loops over a row scalar.
flags = [] if sys.platform == "win32" or "CFLAGS" in os.environ else ["-O3", "-g0"]
source = "optdesign/search/exchange/_kernel.pyx"
name = source.removesuffix(".pyx").replace("/", ".")
setup(ext_modules=[Extension(name, [source], extra_compile_args=flags, optional=True)])
