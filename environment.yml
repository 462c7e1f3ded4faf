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
  - h5py>=3.10
  - matplotlib-base>=3.8
  - meshio>=5.3.5
  - numpy>=2
  - psutil>=5.9
  - pydantic>=2.8
  - pymetis>=2025.2
  - pyvista>=0.47
  - rich>=13
  - scipy>=1.13
  - threadpoolctl>=3.5
  - pip
