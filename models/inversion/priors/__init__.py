"""What is believed about an image before the data are seen. Each prior gives the step a quadratic cost."""
