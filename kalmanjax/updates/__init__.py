"""Updates: how a row of measurements is absorbed."""
