"""Running the objective: here, in workers, in an executor or under MPI."""
