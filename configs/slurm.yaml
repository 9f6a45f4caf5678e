# For `torchbnp submit EXPERIMENT.yaml --config configs/slurm.yaml`. Copy it, and fill in your cluster's names.
slurm:
  # partition: gpu
  # account: my_project
  minutes: 60        # a job that needs longer saves itself and is requeued
  memory_gb: 8       # per node; `torchbnp check` estimates what a run needs
  cpus: 2            # per task
  gpus: 0            # per task: 1 runs on CUDA
  nodes: 1
  tasks_per_node: 1  # tasks share the chains
