# The conda route, also for Windows:  conda env create -f environment.yml
# To build the book in it:  pip install -e ".[book]"  and then  python -m book
name: ddrlib
channels:
  - conda-forge
dependencies:
  - python=3.11
  - bokeh>=3.9
  - casadi>=3.7
  - charset-normalizer>=3.3
  - control>=0.10.2
  - h5py>=3.11
  - hatchling>=1.27
  - hypothesis>=6.100
  - ipykernel>=6.29
  - jinja2>=3.1
  - joblib>=1.4
  - jupyterlab>=4.2
  - matplotlib>=3.9
  - mypy>=1.11
  - nbformat>=5.10
  - nbval>=0.11
  - numba>=0.61
  - numpy>=2.0
  - openpyxl>=3.1
  - pandas>=2.2
  - papermill>=2.6
  - pyarrow>=17
  - pytest>=8.2
  - pytest-xdist>=3.6
  - python-build>=1.2
  - python-calamine>=0.3
  - pyyaml>=6.0
  - ruff>=0.6
  - scipy>=1.16
  - selenium>=4.25
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - pip
  - pip:
      - import-linter>=2.5
      - schemdraw>=0.20
      - -e .[dask,peers]
