# Add this as a second --config to log to Weights & Biases instead of CSV.
trainer:
  logger:
    class_path: lightning.pytorch.loggers.WandbLogger
    init_args: {project: evoxels-nn, save_dir: runs}
