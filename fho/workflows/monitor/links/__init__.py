"""Links to the plant: readings come in by OPC UA or MQTT, and the estimate goes back."""
