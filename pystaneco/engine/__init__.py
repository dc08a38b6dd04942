"""Stan programs and the two engines that run them. Nothing else imports cmdstanpy or stanli."""
