_target_: torchmix.means.Sinusoid
