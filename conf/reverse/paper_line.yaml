_target_: lightning_drmad.PaperLine
variant: program
