# Legacy FEniCS from conda-forge. ./run makes this inside the checkout, and adds the rest with pip.
name: fenics_solo
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.14
  - fenics=2019.1
  - dolfin-adjoint=2023.0
  - mpich
  - pytorch-cpu<2.14
  - sympy=1.13.3
  - nlopt
  - scipy
  - h5py
  - matplotlib-base
  - pip
