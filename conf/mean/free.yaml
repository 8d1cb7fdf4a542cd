_target_: torchmix.means.Free
