"""One module per question: pick controls, constraints and an objective, solve, label the answer."""
