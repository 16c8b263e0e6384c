# alpha,beta-CROWN on a KAN or a saved abstraction. docs/auto-lirpa.md has the commands.
general:
  device: cpu
  conv_mode: matrix
  save_adv_example: true
model:
  onnx_loader: Customized("kan_pwa_plugin.lirpa", "abcrown_loader")
attack:
  cex_path: counterexample.txt
solver:
  bound_prop_method: crown
  batch_size: 256
  auto_enlarge_batch_size: false
bab:
  timeout: 60
  branching:
    # Split the widest input. A first KAN layer is bounded exactly, so it leaves no slopes to choose an input by.
    method: naive
    input_split:
      enable: true
