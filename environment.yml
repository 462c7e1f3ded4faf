# conda env create -f environment.yml && conda activate nls-fem && pip install --no-deps .
name: nls-fem
channels: [conda-forge, nodefaults]
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - mpich
  - petsc4py
  - slepc4py
  - c-compiler
  - python-gmsh>=4.13
  - h5py>=3.11
  - matplotlib-base>=3.8.4
  - meshio>=5.3.5
  - numpy>=2
  - psutil>=5.9
  - pydantic>=2.10
  - pymetis>=2025.2
  - pyvista>=0.47
  - rich>=13
  - scipy>=1.15
  - threadpoolctl>=3.5
  - pip
