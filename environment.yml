# conda env create -f environment.yml && conda activate nls-fem && pip install --no-deps .
name: nls-fem
channels: [conda-forge, nodefaults]
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - mpich
  - mpi4py>=4.0
  - petsc4py>=3.23
  - c-compiler
  - python-gmsh>=4.13
  - astropy-base>=6.1
  - charset-normalizer>=3.3
  - h5py>=3.11
  - imagecodecs>=2024.9.22
  - matplotlib-base>=3.8.4
  - meshio>=5.3.5
  - natsort>=8.4
  - numpy>=2.1
  - pillow>=10.4
  - psutil>=5.9
  - pydantic>=2.10
  - pymetis>=2025.2.2
  - python-dateutil>=2.9
  - pyvista>=0.47
  - rich>=13
  - scipy>=1.15
  - threadpoolctl>=3.5
  - tifffile>=2024.8.30
  - pip
  - pip: [netpbmfile>=2024.5.24]
