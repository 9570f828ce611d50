namespace: dal
discovery: localhost
peers: []
