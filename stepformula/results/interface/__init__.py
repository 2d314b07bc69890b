"""The public attributes and methods of `StepResults`, in a class for each subject."""
