"""Running a policy outside a simulation, and handing the model to other libraries."""
