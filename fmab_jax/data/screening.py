def prepare_for_fit(data):
    return data
