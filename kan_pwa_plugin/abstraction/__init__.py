"""From a network to its ReLU abstraction: Bellman tables, sensitivities, knapsack, certified errors, ONNX."""
