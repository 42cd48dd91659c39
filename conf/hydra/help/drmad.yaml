app_name: drmad
header: Tune thousands of hyperparameters of a Lightning model by gradient.
footer: drmad --cfg job shows every setting; drmad --hydra-help lists Hydra's own flags.
template: |
  ${hydra.help.header}

    drmad                                     934 penalties on noisy digits; needs no network
    drmad tuner=online                        the same within one fit
    drmad tuner=online online.fits=5          five fits, and a verdict on whether tuning helped
    drmad experiment=NAME data.root=DIR       one of the experiments below
    drmad --config-dir conf experiment=NAME   your own model, from conf/experiment/NAME.yaml
    drmad resume=RUN_FOLDER                   carry on a job that was stopped
    drmad --multirun seed=0,1,2               a sweep

  Experiments:
    noisy_pixels   per-neuron penalties when half the pixels are noise (the default)
    cnn            per-channel penalties of a BatchNorm CNN
    mnist          per-neuron penalties at the paper's sizes (section 4.1)
    figure3        the authors' own form of section 4.1, and Figure 3
    server         the hyperparameter server of section 4.2, and Figure 4
    omniglot_paper learned weight sharing between alphabets, as published (section 4.3)
    omniglot       the same on five harder alphabets, with their copies upside down
    suspects       one fit that finds and discounts wrong labels; needs no network
    cleaning       a weight for each example, with half the labels wrong

  Common settings: meta.steps=18 seed=0 reverse=exact logger=wandb trainer=ddp

  Choices, as GROUP=OPTION:

  $APP_CONFIG_GROUPS
  ${hydra.help.footer}
