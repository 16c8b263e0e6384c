"""``supports``: the VNN-LIB standard's questions about a solver."""

import click

from ..errors import InputError
from .output import show

#: The ONNX reader's operators, repeated here because that reader imports torch. A test keeps the two equal.
OPERATORS = """
    Abs Acos Acosh Add And Asin Asinh Atan Atanh AveragePool BatchNormalization Cast CastLike Ceil Celu Clip Concat
    Constant ConstantOfShape Conv Cos Cosh CumSum Div Dropout Einsum Elu Equal Erf Exp Expand Flatten Floor GRU Gather
    GatherElements GatherND Gelu Gemm GlobalAveragePool GlobalMaxPool Greater GreaterOrEqual GroupNormalization
    HardSigmoid HardSwish Identity InstanceNormalization IsInf IsNaN LSTM LayerNormalization LeakyRelu Less LessOrEqual
    Log LogSoftmax MatMul Max MaxPool Mean Min Mish Mod Mul Neg Not Or PRelu Pad Pow RMSNormalization RNN Range
    Reciprocal ReduceL1 ReduceL2 ReduceMax ReduceMean ReduceMin ReduceProd ReduceSum ReduceSumSquare Relu Reshape Round
    ScatterElements ScatterND Selu SequenceAt Shape Shrink Sigmoid Sign Sin Sinh Size Slice Softmax Softplus Softsign
    Split SplitToSequence Sqrt Squeeze Sub Sum Swish Tan Tanh ThresholdedRelu Tile Transpose Unsqueeze Where Xor
"""
_ANSWERS = {
    "--onnx-opset-versions": "13 24",
    # The standard lets a solver list a floating type only if it is sound for that type's rounding.
    "--onnx-element-types": "real",
    "--onnx-operators": OPERATORS,
    "--vnnlib-versions": "1.0 2.0",
    "--hidden-node-theories": "NH",
    "--multiple-input-output-theories": "SIO MIO",
    "--multiple-network-theories": "SNET MNET",
    "--multiple-node-comparison-theories": "SNC MNC",
    "--arithmetic-complexity-theories": "BND OUTC LIN",
    "--optimised-disjunctive-reasoning": "false",
    "--serialise-assignments": "false",
}


@click.command(context_settings={"ignore_unknown_options": True}, epilog="\b\nCAPABILITY:\n  " + "\n  ".join(_ANSWERS))
@click.argument("capability")
def supports(capability: str) -> None:
    """Answer one of VNN-LIB's capability queries."""
    if capability not in _ANSWERS:
        raise InputError(f"the capability must be one of {', '.join(_ANSWERS)}, not {capability!r}")
    for word in _ANSWERS[capability].split():
        show(word)
