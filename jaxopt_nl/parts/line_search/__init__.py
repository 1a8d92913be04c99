"""Line searches, and the driver that makes a solver of a search and a direction."""
