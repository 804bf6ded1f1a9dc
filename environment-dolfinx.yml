# DOLFINx from conda-forge. FENICS_SOLO_STACK=dolfinx ./run makes this inside the checkout.
name: fenics_solo-dolfinx
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.13
  - fenics-dolfinx=0.11
  - mpich
  - pytorch-cpu<2.14
  - nlopt
  - scipy
  - h5py
  - matplotlib-base
  - pip
  - pip:
      - dolfinx-adjoint==0.4.0
