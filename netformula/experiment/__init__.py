"""The stages that are fixed before an outcome is read: design, variables, columns, dependence."""
