"""The public function behind each command, and the parts that those share."""
