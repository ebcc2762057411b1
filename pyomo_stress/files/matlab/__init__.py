"""The data in MATLAB files. A .m file is interpreted here, in a small subset of the language, and never run."""
