# alpha,beta-CROWN on any KAN or saved abstraction. docs/auto-lirpa.md has the commands.
general:
  device: cpu
  conv_mode: matrix
  save_adv_example: true
model:
  onnx_loader: Customized("kan_pwa_plugin.lirpa", "abcrown_loader")
attack:
  cex_path: counterexample.txt
  # A KAN is dearer to evaluate than a ReLU network of its width.
  pgd_steps: 30
  pgd_restarts: 16
solver:
  bound_prop_method: crown
  batch_size: 512
  auto_enlarge_batch_size: false
bab:
  timeout: 60
  branching:
    # The widest input. With few inputs that beats sb, which sees only the first layer.
    method: naive
    input_split:
      enable: true
