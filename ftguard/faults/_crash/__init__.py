"""`crash_test`: kills, power cuts and full disks at each point of a job."""
