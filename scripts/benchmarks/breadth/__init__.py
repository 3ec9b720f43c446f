"""Every public function beside a peer. Start at `timing`."""
