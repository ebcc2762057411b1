"""What no plan can beat on the AC equations, from their second-order cone relaxation."""
