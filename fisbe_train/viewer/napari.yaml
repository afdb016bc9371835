name: fisbe-train
display_name: fisbe-train
contributions:
  commands:
    - id: fisbe-train.read
      title: Read images, ground truths and predictions
      python_name: fisbe_train.viewer.reader:get_reader
    - id: fisbe-train.proofread
      title: Segment and proofread neurons
      python_name: fisbe_train.viewer.widget:ProofreadingWidget
  readers:
    - command: fisbe-train.read
      filename_patterns: ["*.zarr", "*.hdf", "*.tif"]
      accepts_directories: true
  widgets:
    - command: fisbe-train.proofread
      display_name: Proofreading
