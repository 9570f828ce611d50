"""ROS 2 nodes, their wire formats and their deployment. Only this package imports rclpy."""
